"""How an algorithm is run: sampling, padding, streaming, compiling, threads and devices."""
