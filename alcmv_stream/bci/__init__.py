"""Control signals made from sources: regions, neurofeedback and the decoder."""
