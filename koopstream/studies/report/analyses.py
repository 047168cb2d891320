"""The analyses that the command line and the report can show. Importing a presentation registers it."""

from .dga_presentation import DgaPresentation
from .linear_presentation import MomentsPresentation
from .markov_presentation import CountsPresentation

PRESENTATIONS = (MomentsPresentation, CountsPresentation, DgaPresentation)
