"""The paper's building blocks: DDC, MacroPCA, the MCD, cellPCA and cellCov."""
