"""Opening the pickles of version 0.1.0, in which some attributes had other names."""

_RENAMED = {"world": "simulator", "_world": "_simulator", "_luck": "_common"}


class RenamedAttributes:
    """A base for the classes that held one of those attributes."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({_RENAMED.get(name, name): value for name, value in state.items()})
