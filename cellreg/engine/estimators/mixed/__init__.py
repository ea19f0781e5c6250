"""Linear mixed models that withstand outlying cells, rows and groups. The equations are those of docs/mixed.md."""
