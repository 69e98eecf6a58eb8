"""The live controller run over a log, beside simpler policies and the optimum in hindsight."""
