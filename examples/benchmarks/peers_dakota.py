"""The three-constraint problem as a Dakota study."""

import dakota.environment
import numpy as np

_TRUST_REGION = """
method
  id_method 'outer' model_pointer 'taylor' output silent
  surrogate_based_local approx_method_pointer 'optimizer'
    convergence_tolerance 1e-4 soft_convergence_limit 2 trust_region initial_size {region}
model
  id_model 'taylor' variables_pointer 'design' responses_pointer 'goals'
  surrogate local taylor_series truth_model_pointer 'nested'
"""

_STUDY = """
environment top_method_pointer '{top}'
{trust_region}
method
  id_method 'optimizer' {model_pointer} output silent
  {optimizer} convergence_tolerance 1e-4
model
  id_model 'nested' variables_pointer 'design' responses_pointer 'goals'
  nested sub_method_pointer 'reliability'
    primary_variable_mapping 'x1' 'x2'
    secondary_variable_mapping 'mean' 'mean'
    primary_response_mapping   1 0  0 0 0  0 0 0  0 0 0
    secondary_response_mapping 0 0  0 0 1  0 0 0  0 0 0
                               0 0  0 0 0  0 0 1  0 0 0
                               0 0  0 0 0  0 0 0  0 0 1
variables
  id_variables 'design'
  continuous_design 2 initial_point 5 5 lower_bounds 0 0 upper_bounds 10 10
responses
  id_responses 'goals' objective_functions 1
  nonlinear_inequality_constraints 3 lower_bounds 3*{least} upper_bounds 3*1e50
  analytic_gradients no_hessians

method
  id_method 'reliability' model_pointer 'physics' output silent
  local_reliability mpp_search {search} nip convergence_tolerance {tolerance}
  {levels}
model
  id_model 'physics' variables_pointer 'random' responses_pointer 'outputs'
  single interface_pointer 'callback'
variables
  id_variables 'random'
  normal_uncertain 2 means 5 5 std_deviations 0.3 0.3 descriptors 'x1' 'x2'
interface
  id_interface 'callback' python analysis_drivers 'limits' deactivate restart_file
responses
  id_responses 'outputs' response_functions 4 {gradients} no_hessians
"""

_LEVELS = {
    "RIA": "response_levels 0 0 0 num_response_levels 0 1 1 1 compute reliabilities",
    "PMA": "reliability_levels 3 3 3 num_reliability_levels 0 1 1 1",
}
_DIFFERENCES = "numerical_gradients method_source dakota interval_type forward fd_step_size 1e-6"


def solve(model, derivatives, approach, search, optimizer, region, tolerance):
    """Return the optimum. `region` is the first size of the trust region, or None for none."""

    def callback(request):
        x = np.array(request["cv"])
        answer = {"fns": [x.sum(), *model.values(x)]}
        if derivatives:
            answer["fnGrads"] = [[1.0, 1.0], *model.jacobian(x).tolist()]
        return answer

    text = _STUDY.format(
        top="outer" if region else "optimizer",
        trust_region=_TRUST_REGION.format(region=region) if region else "",
        model_pointer="" if region else "model_pointer 'nested'",
        optimizer=optimizer,
        least=3 if approach == "RIA" else 0,
        search=search,
        tolerance=tolerance,
        levels=_LEVELS[approach],
        gradients="analytic_gradients" if derivatives else _DIFFERENCES,
    )
    study = dakota.environment.study(callbacks={"limits": callback}, input_string=text)
    study.execute()
    return np.array(dakota.environment.get_variable_values(study))
