"""cellBoot and its tests, on arrays."""
