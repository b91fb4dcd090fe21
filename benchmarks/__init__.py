"""Speed, memory and accuracy, measured. As a regular package it is not hidden by another one of this name."""
