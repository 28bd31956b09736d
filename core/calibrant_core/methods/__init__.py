"""The methods. `registry` names them."""
