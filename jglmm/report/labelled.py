"""A table whose rows are named by formulas, which pandas would cut short until they look alike."""

import pandas as pd


class ModelTable(pd.DataFrame):
    """A DataFrame that prints labels in full: above the table, by number, if one is too long for it."""

    @property
    def _constructor(self) -> type["ModelTable"]:
        return ModelTable

    def __repr__(self) -> str:
        table, labels = pd.DataFrame(self), [str(label) for label in self.index]
        width, most = pd.get_option("display.max_colwidth"), pd.get_option("display.max_rows")
        if (
            width is None
            or len(labels) > (most or len(labels))
            or all(len(label) <= width for label in labels)
        ):
            return repr(table)
        legend = [f"{number}: {label}" for number, label in enumerate(labels)]
        return "\n".join([*legend, "", repr(table.reset_index(drop=True))])

    def _repr_html_(self) -> str | None:
        with pd.option_context("display.max_colwidth", None):
            return pd.DataFrame(self)._repr_html_()  # type: ignore[operator]
