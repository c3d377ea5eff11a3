from ._tools import *; from ._problems import setup
