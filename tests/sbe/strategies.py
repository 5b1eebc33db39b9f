"""Hypothesis strategies for raw field values, exactly as `decode_message` gives them back."""

from functools import cache

from hypothesis import strategies as st

from pitfeed.sbe import SESSION_SCHEMA_ID, Schemas, encode_message
from pitfeed.sbe.layout import limits

TEMPLATES = list(Schemas.builtin())
CORE_TEMPLATES = [template for template in TEMPLATES if template.schema_id != SESSION_SCHEMA_ID]


def versions(template):
    """Each schema version that has this template."""
    return st.integers(min(template.block_lengths), template.version)


def field_values(field, version):
    """Any value that the wire can carry: nulls, extremes and unnamed enum values too."""
    if field.since_version > version:
        return st.none()
    if field.constant is not None:
        return st.just(field.constant)
    if field.parts:
        return st.fixed_dictionaries({p.name: field_values(p, version) for p in field.parts})
    if field.primitive == "char":
        characters = st.characters(min_codepoint=1, max_codepoint=255)
        values = st.text(characters, max_size=field.length) | st.just("W" * field.length)
    else:
        values = st.integers(*limits(field.primitive))
    if field.choices and not field.choices.is_set:
        values = st.sampled_from(list(field.choices.names)) | values
    if field.null is not None:
        values = values.map(lambda value: None if value == field.null else value) | st.none()
    return values


def message_fields(template, version, overrides=None, max_entries=3):
    """The fields of one message. `overrides` maps field names to strategies of your own."""
    overrides = overrides or {}

    def block(fields):
        return {
            field.name: overrides[field.name]
            if field.name in overrides and field.size and field.since_version <= version
            else field_values(field, version)
            for field in fields
        }

    groups = {
        group.name: st.lists(
            st.fixed_dictionaries(block(group.fields)),
            max_size=max_entries if group.since_version <= version else 0,
        )
        for group in template.groups
    }
    return st.fixed_dictionaries(block(template.fields) | groups)


def messages(template, overrides=None, max_entries=3):
    """`(version, fields, encoded)` for a message of this template, in any of its versions."""

    @cache
    def in_version(version):
        return message_fields(template, version, overrides, max_entries).map(
            lambda fields: (version, fields, encode_message(template, fields, version))
        )

    return versions(template).flatmap(in_version)
