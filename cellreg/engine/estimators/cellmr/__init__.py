"""cellMR and cellBoot; see docs/method.md."""
