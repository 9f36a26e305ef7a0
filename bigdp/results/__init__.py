"""Reading an answer: values, queries, controls, paths and figures."""
