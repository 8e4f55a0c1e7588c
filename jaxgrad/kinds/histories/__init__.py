"""Lives of several rows, under a model whose hazard depends on what came before."""
