"""Plots of plain tables and arrays. Matplotlib loads on first use."""
