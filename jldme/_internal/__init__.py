"""Machinery: inputs, padding, compiling, devices and progress. Nothing here is mathematics."""
