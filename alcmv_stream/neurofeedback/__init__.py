"""Neurofeedback: protocols and rewards, and a whole visit with its pages, record and reports."""
