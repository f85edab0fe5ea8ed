# What a result may ask for through `support.backends`: its figures, LaTeX and text.

from .bifurcation_figure import plot_bifurcation as plot_bifurcation
from .burden_figures import plot_coinfection as plot_coinfection
from .diagram import draw_diagram as draw_diagram
from .diagram import model_as_html as model_as_html
from .inference_figures import plot_backtest as plot_backtest
from .inference_figures import plot_fit as plot_fit
from .inference_figures import plot_predictive as plot_predictive
from .inference_figures import plot_profiles as plot_profiles
from .inference_figures import plot_residuals as plot_residuals
from .optimality import system_as_latex as system_as_latex
from .plan_figures import plot_controls as plot_controls
from .plan_figures import plot_epidemic as plot_epidemic
from .plan_figures import plot_frontier as plot_frontier
from .proof_text import describe_proofs as describe_proofs
from .proof_text import proofs_as_latex as proofs_as_latex
from .run_figures import plot_ensemble as plot_ensemble
from .run_figures import plot_run as plot_run
from .series_figure import plot_as_read as plot_as_read
from .sweep_figures import plot_indices as plot_indices
from .sweep_figures import plot_prcc_over_time as plot_prcc_over_time
from .text import headed_table as headed_table
from .threshold_figures import plot_elasticities as plot_elasticities
from .threshold_figures import plot_global_behaviour as plot_global_behaviour
from .threshold_figures import plot_phase_portrait as plot_phase_portrait
