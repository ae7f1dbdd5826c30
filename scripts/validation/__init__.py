"""The measurements behind docs/validation.md, one module per section."""
