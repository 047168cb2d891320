"""Molecular-dynamics files. Coordinates are read here; topologies and selections are mdtraj's.

mdtraj's own readers hold the GIL, rescan an XTC file on each opening, print to standard output and
trust damaged frames. The tests hold ours equal to them.
"""
