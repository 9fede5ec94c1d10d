"""Forecasters for a finite class, by online minimax optimisation, and the lower bound."""

from torch_omni.minimax.finite_class import FiniteClassForecaster
from torch_omni.minimax.learner import AdversaryMovesFirst
from torch_omni.minimax.lower_bound import SwapWitness, swap_witness
from torch_omni.minimax.v_shaped import VForecaster

__all__ = [
    "AdversaryMovesFirst",
    "FiniteClassForecaster",
    "SwapWitness",
    "VForecaster",
    "swap_witness",
]
