"""Thin public classes over one base."""
