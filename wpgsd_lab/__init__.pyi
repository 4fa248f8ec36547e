from .design.design import Design as Design
from .design.example import example_design as example_design
from .design.spending import Spending as Spending
from .errors import AccuracyWarning as AccuracyWarning
from .errors import AssumptionWarning as AssumptionWarning
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .exact.graph import Graph as Graph
from .exact.numbers import epsilon as epsilon
from .inference.analysis import adjusted_p as adjusted_p
from .inference.analysis import analyze as analyze
from .inference.analysis import boundaries as boundaries
from .inference.analysis import reject as reject
from .inference.results import design_of as design_of

from .files.adam import adam_counts as adam_counts
from .files.designs import load_design as load_design
from .files.designs import save_design as save_design
from .files.results import load_result as load_result
from .files.results import save_result as save_result
from .files.results import wpgsd_table as wpgsd_table
from .files.tables import read_counts as read_counts
from .files.tables import read_p_values as read_p_values
from .reports.explanation import explain as explain
from .reports.graph_plot import plot_graph as plot_graph
from .reports.page import report as report
from .reports.plots import plot_bounds as plot_bounds
from .reports.plots import plot_spending as plot_spending
from .reports.plots import plot_sweep as plot_sweep

__version__: str
