"""Make each field of a `Settings` class a flag and a FORCEAGG_* variable."""

import os
from collections.abc import Callable, Iterator
from enum import Enum
from functools import wraps
from inspect import Parameter, isclass, signature
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

import typer
from pydantic import SecretStr
from pydantic.fields import FieldInfo

from forceagg.contract.errors import InputError, validated
from forceagg.contract.settings import Settings, flag_of, variable_of

Feeds = Annotated[
    list[str],
    typer.Argument(metavar="FEED...", help="Files of JSON or CSV; - is standard input."),
]


class CatalogueSettings(Settings):
    """Catalogue"""

    catalogue: Path
    """The TOML file of types, levels and templates. Required."""


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """`command` for typer, with each `Settings` parameter spread out into options."""
    plain, models = [], {}
    for name, parameter in signature(command).parameters.items():
        if isclass(parameter.annotation) and issubclass(parameter.annotation, Settings):
            models[name] = parameter.annotation
        else:
            plain.append(parameter)

    @wraps(command)
    def call(**given: Any) -> None:
        settings = {name: _built(model, given) for name, model in models.items()}
        command(**settings, **{argument.name: given[argument.name] for argument in plain})

    parameters = [*plain, *(option for model in models.values() for option in _options(model))]
    call.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


def _options(model: type[Settings]) -> Iterator[Parameter]:
    for name, field in model.model_fields.items():
        if SecretStr in get_args(field.annotation):
            continue  # A flag would show the secret in the list of processes.
        switch = field.annotation is bool
        stated = not (switch or field.is_required() or field.default in (None, ()))
        option = typer.Option(
            flag_of(name),
            envvar=None if get_origin(field.annotation) is tuple else variable_of(name),
            help=_help(field) + (f" Default: {field.default}" if stated else ""),
            metavar=None if switch else _metavar(field),
            show_default=False,
            show_envvar=False,
            rich_help_panel=model.__doc__,
        )
        annotation: Any = Annotated[bool, option] if switch else Annotated[str | None, option]
        if get_origin(field.annotation) is tuple:
            annotation = Annotated[list[str] | None, option]
        default = False if switch else None
        yield Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _choices(field: FieldInfo) -> list[str]:
    kind = field.annotation
    return [choice.value for choice in kind] if isclass(kind) and issubclass(kind, Enum) else []


def _help(field: FieldInfo) -> str:
    choices = _choices(field)
    return (field.description or "") + (f" One of: {', '.join(choices)}." if choices else "")


def _metavar(field: FieldInfo) -> str:
    kinds = {field.annotation, *get_args(field.annotation)}
    if Path in kinds:
        return "FILE"
    if "parse_duration" in repr(field):
        return "TIME"
    return "NUMBER" if kinds & {int, float} else "NAME" if _choices(field) else "TEXT"


def _built(model: type[Settings], given: dict[str, Any]) -> Settings:
    values = {}
    for name, field in model.model_fields.items():
        value = given.get(name)
        if value is None or value == []:
            value = os.environ.get(variable_of(name)) or None
        if value is not None:
            spellings = {choice.casefold(): choice for choice in _choices(field)}
            values[name] = spellings.get(str(value).casefold(), value)
    try:
        return validated(model, values)
    except InputError as error:
        name = error.field
        from_variable = name in values and os.environ.get(variable_of(name)) == values[name]
        raise InputError(
            variable_of(name) if from_variable else flag_of(name), error.cause
        ) from None
