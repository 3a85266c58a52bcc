"""Options from a TOML file."""

from typing import Any

import click

from qufit.cli import COMMANDS, program
from qufit.errors import OptionError, ReadError
from qufit.readers.content import decode, read_file


def load_config(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    """Make a file's values the defaults. Keys in a table named after a command are for that command alone."""
    if path is None or ctx.resilient_parsing:
        return path
    import tomllib

    try:
        content = tomllib.loads(decode(read_file(path)))
    except (ReadError, tomllib.TOMLDecodeError) as error:
        raise OptionError(f"{path}: cannot be used as a TOML config: {error}") from None
    sections = {
        key.replace("_", "-"): content.pop(key) for key in list(content) if isinstance(content[key], dict)
    }
    defaults = _checked(path, content, ctx.command, ctx)
    for name, values in sections.items():
        command = program.get_command(ctx, name)
        if command is None:
            raise OptionError(f"{path}: [{name}] is not a command; use one of {', '.join(COMMANDS)}")
        values = _checked(path, values, command, ctx)  # a misspelt key is an error wherever it stands
        defaults |= values if command is ctx.command else {}
    ctx.default_map = defaults
    return path


def _checked(path: str, values: dict[str, Any], command: click.Command, ctx: click.Context) -> dict[str, Any]:
    options = {
        item.name: item for item in command.params if isinstance(item, click.Option) and item.name != "config"
    }
    checked = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name not in options:
            from difflib import get_close_matches

            close = get_close_matches(name, [str(option) for option in options], 1, 0.8)
            remedy = f"did you mean {close[0]}?" if close else "remove it, or move it under its [command]"
            raise OptionError(f"{path}: {command.name} has no option {key!r}; {remedy}")
        if name in checked:
            raise OptionError(f"{path}: {key} is set twice; keep one")
        checked[name] = _shaped(value, options[name])
        try:
            _check_kind(checked[name], options[name])
            options[name].type_cast_value(ctx, checked[name])
        except (click.BadParameter, TypeError, ValueError) as error:
            raise OptionError(f"{path}: {key} = {value!r} is not valid: {error}") from None
    return checked


def _shaped(value: Any, option: click.Option) -> Any:
    """A value as the command line would give it: a lone range as a list of ranges, a list as comma-joined text."""
    if option.name == "component":
        return [value] if isinstance(value, str) else value
    if isinstance(value, list) and option.name == "position":
        return [*map(str, value)]
    if isinstance(value, list) and option.multiple and value and not isinstance(value[0], list):
        return [value]
    if isinstance(value, list) and option.name in ("columns", "snr"):
        return ",".join(map(str, value))
    return str(value) if option.name == "snr" else value


def _check_kind(value: Any, option: click.Option) -> None:
    """click would quietly turn 2.7 into 2, true into 1.0, and a list into its own spelling."""
    if isinstance(value, list) and (option.multiple or option.nargs > 1):
        for item in value:
            _check_kind(item, option)
        return
    kinds = {"integer": (int,), "float": (int, float), "boolean": (bool,)}.get(option.type.name, (str,))
    if type(value) not in kinds:
        raise TypeError(f"it takes {option.metavar or option.type.name}, as a {kinds[-1].__name__} value")
