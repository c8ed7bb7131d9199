"""What the models that come with dynpbdw have in common."""

from typing import ClassVar

from dynpbdw.models.base import Model

#: The default `ensemble.members`. The cost grows in proportion, and the error of a single wave falls little
#: beyond it.
DEFAULT_MEMBERS = 40


class BuiltIn(Model):
    """A model on a periodic grid of 8 or more points along each axis."""

    min_axes: ClassVar[int] = 1
    max_axes: ClassVar[int] = 1
    #: The default `ensemble.members`. A field with many independent features needs more.
    members: ClassVar[int] = DEFAULT_MEMBERS
