"""How a packed matrix codes its indices and its values."""
