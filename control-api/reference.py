"""Prints the API reference as Markdown. `make api-reference` runs it.

Usage: reference.py DESCRIPTOR_SET, which protoc has written with --include_source_info.
"""

import re
import sys
from collections.abc import Iterable
from pathlib import Path

from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    EnumDescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
    FileDescriptorSet,
    ServiceDescriptorProto,
)

PACKAGE = ".mbms.v1."
HEADING = """\
# API reference

Every method, message and enum of `mbms.v1`. [Integration](integration.md) follows one call through
them, and the [glossary](glossary.md) explains the terms. `make api-reference` writes this page from
the [.proto files](../control-api/proto/mbms/v1), so make any change there.

[Methods](#methods) · [Messages](#messages) · [Enums](#enums)"""


class Comments:
    """The comments of a file, found by the field numbers and indexes that lead to an element."""

    def __init__(self, file: FileDescriptorProto) -> None:
        self.by_path = {
            tuple(it.path): it.leading_comments for it in file.source_code_info.location
        }

    def text(self, *path: int) -> str:
        return re.sub(r"(?m)^ ", "", self.by_path.get(path, "")).strip()


def type_link(name: str) -> str:
    short = name.removeprefix(PACKAGE)
    return f"[{short}](#{short.lower()})" if name.startswith(PACKAGE) else f"`{name[1:]}`"


def field_type(field: FieldDescriptorProto, message: DescriptorProto) -> str:
    for entry in message.nested_type:
        if entry.options.map_entry and field.type_name.endswith(f".{entry.name}"):
            return "map of " + " to ".join(field_type(part, entry) for part in entry.field)
    scalar = FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    name = type_link(field.type_name) if field.type_name else f"`{scalar}`"
    if field.label == field.LABEL_REPEATED:
        return f"repeated {name}"
    if field.proto3_optional:
        return f"optional {name}"
    if field.HasField("oneof_index"):
        return f"{name}, one of `{message.oneof_decl[field.oneof_index].name}`"
    return name


def section(title: str, text: str, columns: list[str], rows: Iterable[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(it.replace("\n", " ").replace("|", r"\|") for it in cells) + " |"

    body = [line(row) for row in rows]
    table = [line(columns), "|---" * len(columns) + "|", *body] if body else ["It has no fields."]
    return "\n".join([title, "", text, "", *table])


def service_section(service: ServiceDescriptorProto, index: int, comments: Comments) -> str:
    path = (FileDescriptorProto.SERVICE_FIELD_NUMBER, index)
    rows = (
        [
            f"`{method.name}`",
            "stream of " * method.client_streaming + type_link(method.input_type),
            "stream of " * method.server_streaming + type_link(method.output_type),
            comments.text(*path, service.METHOD_FIELD_NUMBER, place),
        ]
        for place, method in enumerate(service.method)
    )
    columns = ["Method", "Request", "Answer", "What it does"]
    return section(f"### {service.name}", comments.text(*path), columns, rows)


def message_section(message: DescriptorProto, index: int, comments: Comments) -> str:
    path = (FileDescriptorProto.MESSAGE_TYPE_FIELD_NUMBER, index)
    rows = (
        [
            f"`{field.name}`",
            field_type(field, message),
            comments.text(*path, message.FIELD_FIELD_NUMBER, place),
        ]
        for place, field in enumerate(message.field)
    )
    return section(f"### {message.name}", comments.text(*path), ["Field", "Type", "Meaning"], rows)


def enum_section(enum: EnumDescriptorProto, index: int, comments: Comments) -> str:
    path = (FileDescriptorProto.ENUM_TYPE_FIELD_NUMBER, index)
    rows = (
        [f"`{value.name}`", comments.text(*path, enum.VALUE_FIELD_NUMBER, place)]
        for place, value in enumerate(enum.value)
    )
    return section(f"### {enum.name}", comments.text(*path), ["Value", "Meaning"], rows)


def main(descriptor_set: str) -> None:
    services: list[str] = []
    messages: list[str] = []
    enums: list[str] = []
    for file in FileDescriptorSet.FromString(Path(descriptor_set).read_bytes()).file:
        comments = Comments(file)
        services += (service_section(it, n, comments) for n, it in enumerate(file.service))
        messages += (message_section(it, n, comments) for n, it in enumerate(file.message_type))
        enums += (enum_section(it, n, comments) for n, it in enumerate(file.enum_type))
    parts = [HEADING, "## Methods", *services, "## Messages", *sorted(messages)]
    sys.stdout.buffer.write(("\n\n".join([*parts, "## Enums", *sorted(enums)]) + "\n").encode())


if __name__ == "__main__":
    main(sys.argv[1])
