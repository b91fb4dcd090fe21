"""The Rockafellar–Uryasev linear program on weighted scenarios. It knows arrays, and nothing of credit or of files."""
