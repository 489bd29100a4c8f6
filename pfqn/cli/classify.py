"""`pfqn classify`"""

from pfqn.catalog import classification
from pfqn.cli.options import Encoding, Format, Layout, Model, Output, Settings, emit, read_model
from pfqn.formats import json_format
from pfqn.report.spreadsheet import classification_csv
from pfqn.report.tables import classification_table


def classify(
    model: Model,
    settings: Settings = None,
    layout: Format = Layout.TABLE,
    output: Output = None,
    encoding: Encoding = None,
) -> None:
    """Show which product forms apply, and why the others do not."""
    found = classification.classify(read_model(model, settings, encoding))
    if layout is Layout.JSON:
        emit(json_format.render(found.to_dict()), output)
    elif layout is Layout.CSV:
        emit(classification_csv(found), output)
    else:
        emit(classification_table(found), output)
