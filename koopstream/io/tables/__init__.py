"""Text tables: PLUMED, GROMACS, Colvars, cpptraj, OpenMM, CSV and TSV."""
