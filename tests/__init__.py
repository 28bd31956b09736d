import pytest

# Or a failed check in a helper shows no values.
pytest.register_assert_rewrite("tests.support")
