"""Responses in: `files` finds a table, `layout` its cells, `coding` their meaning.

`assemble` then has `storage` hold them, a byte an answer.
"""
