"""The variables and other sources that a node depends on."""


class Origin:
    """Where a value comes from: a variable, the clock or a continuous draw.

    Attributes
    ----------
    indexed, written : bool
        Whether an element of the value was ever read, and whether it was changed in place.
    mixed : bool
        Whether an element may be other than a number, so that ``is`` could tell it from a proxy.
    shared : bool
        Whether the state reaches the same object by another name.
    measured : bool
        Whether the code has read the shape of the array that it holds.
    typed : bool
        Whether a path depends on the exact type of a number in it, so that states must record it.
    """

    indexed = written = mixed = shared = measured = typed = False

    def __init__(self, label: str) -> None:
        self.label = label

    @property
    def unsafe(self) -> bool:
        """Whether a proxy could behave unlike the value without being noticed."""
        return (self.indexed and self.mixed) or (self.shared and (self.indexed or self.written))
