"""cellMR and cellBoot (Centofanti, Hubert and Rousseeuw, 2026). Equation numbers are the paper's."""
