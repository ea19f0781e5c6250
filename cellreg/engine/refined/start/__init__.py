"""The heuristics that find a first state. They return it, and have no further say."""
