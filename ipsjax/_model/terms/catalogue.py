"""The built-in terms and weights that `terms=` and `weights=` take. Saving and the command
line find them here by name."""

from ..weights.blind_angle import BlindAngle
from ..weights.network import Network
from ..weights.scaled import Scaled
from .approach import Approach
from .attribute_kernel import AttributeKernel
from .following import Following
from .learned_field import LearnedField
from .view import View
from .wall import Wall

TERMS = (LearnedField, Wall, View, AttributeKernel, Approach, Following)
WEIGHTS = (BlindAngle, Scaled, Network)
