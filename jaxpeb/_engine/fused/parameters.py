"""The parameters of JAX's primitives that the printer knows. Any other could change a result, so it is refused."""

from typing import Any

import jax

from jaxpeb._engine.fused.values import Unprintable

# These say where a result is stored, how it is compiled or how it is differentiated, and never what it is.
_HARMLESS = """sharding out_sharding in_shardings out_shardings in_layouts out_layouts ctx_mesh donated_invars name
    keep_unused inline compiler_options_kvs unroll linear _split_transpose weak_type indices_are_sorted unique_indices
    jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees symbolic_zeros prevent_cse differentiated policy"""
_REDUCTIONS = "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or"
# For each group of primitives, these parameters are read by their rule, or are told by the shapes and types.
_READ = {
    "jit remat2": "jaxpr",
    "custom_jvp_call custom_vjp_call": "call_jaxpr num_consts",
    "cond": "branches",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "scan": "jaxpr length reverse num_consts num_carry ft_in ft_out",
    "convert_element_type bitcast_convert_type": "new_dtype",
    "integer_pow": "y",
    "round": "rounding_method",
    "iota": "dtype shape dimension",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "reshape": "new_sizes dimensions",
    "squeeze rev": "dimensions",
    "transpose": "permutation",
    "tile": "reps",
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "concatenate": "dimension",
    "stack unstack": "axis",
    "pad": "padding_config",
    "dynamic_slice": "slice_sizes",
    "gather": "dimension_numbers slice_sizes mode fill_value",
    "scatter": "dimension_numbers mode update_consts",  # Its update_jaxpr would apply a function, which is not printed.
    "scatter-add scatter-mul scatter-min scatter-max": "dimension_numbers mode update_jaxpr update_consts",
    _REDUCTIONS: "axes",
    "argmax argmin": "axes index_dtype",
    "cumsum cumprod cummax cummin": "axis reverse",
    "dot_general": "dimension_numbers precision preferred_element_type",
}
_KNOWN = {name: read.split() for names, read in _READ.items() for name in names.split()}
_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _is_known(primitive: str, parameter: str, value: Any) -> bool:
    if value is None or parameter in _HARMLESS.split():  # None is how JAX says that an option is not used.
        return True
    if parameter not in _KNOWN.get(primitive, ()):
        return False
    if parameter == "mode":
        return value.name in _MODES
    if parameter == "precision":  # A named algorithm would round to fewer bits.
        return isinstance(value, tuple) and all(isinstance(x, jax.lax.Precision) for x in value)
    return True


def check_parameters(primitive: str, parameters: dict[str, Any]) -> None:
    """Raise `Unprintable` unless the printer knows what each of a primitive's parameters does."""
    for parameter, value in parameters.items():
        if not _is_known(primitive, parameter, value):
            raise Unprintable(f"it uses JAX's primitive {primitive} with a value of {parameter} that is not known")
