"""What a worker process can time. A task takes a Stopwatch and JSON options, and returns a dict for JSON.

One module for each package, so that a process imports only the package it measures.
"""
