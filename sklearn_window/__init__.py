"""How long things last, when we only watched through a short window."""

from sklearn_window.parametric import *
from sklearn_window.tail import WindowGPDTail

__version__ = "0.1.0"
