"""Reading a model's PyTensor graph: its terms, its density, and what a fit keeps of it."""
