from .schemes import Scheme, get_scheme
from . import grid, filters, metrics
