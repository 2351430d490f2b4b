"""An expression as a table's field: text that parses, or a number."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from softgauge.equations.parser import parse_expression


def _as_text(written: Any) -> Any:
    return repr(written) if type(written) in (int, float) else written


def _parses(text: str) -> str:
    parse_expression(text)
    return text


Expression = Annotated[str, BeforeValidator(_as_text, json_schema_input_type=str | float), AfterValidator(_parses)]
