"""The heuristics that find a first state. A few of their decisions, such as the bad cluster, are permanent."""
