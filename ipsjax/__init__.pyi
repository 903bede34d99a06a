from . import presets as presets
from ._model.bases.base import AbstractBasis as AbstractBasis
from ._model.bases.base import BasisKernel as BasisKernel
from ._model.bases.bspline import BSpline as BSpline
from ._model.bases.functions import FunctionBasis as FunctionBasis
from ._model.bases.piecewise import PiecewisePolynomial as PiecewisePolynomial
from ._model.kernels import AbstractKernel as AbstractKernel
from ._model.kernels import LennardJones as LennardJones
from ._model.kernels import Morse as Morse
from ._model.kernels import NeuralKernel as NeuralKernel
from ._model.kernels import PowerLaw as PowerLaw
from ._model.kernels import Tabulated as Tabulated
from ._model.kernels import Truncated as Truncated
from ._model.systems import SecondOrderSystem as SecondOrderSystem
from ._model.systems import System as System
from ._model.trajectories import Trajectories as Trajectories
from ._simulation.noise import additive_noise as additive_noise
from ._simulation.noise import multiplicative_noise as multiplicative_noise
from ._simulation.simulate import SimulationError as SimulationError
from ._simulation.simulate import simulate as simulate

__version__: str
