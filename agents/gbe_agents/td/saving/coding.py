"""What an agent's file holds besides plain records: sparse matrices, a rule's memory, and the names of functions."""

from typing import Any

from gbe_agents.archives import Decoder, Encoder, Format
from gbe_agents.td.saving.migrations import EARLIER_METHODS, migrated
from gbe_agents.td.saving.schema import RECORDS, VERSION
from gbe_agents.td.traces.rules import Step

AGENT = Format("agent", VERSION, RECORDS, migrated)


class AgentEncoder(Encoder):
    """A function cannot be saved, so the file gets a name by which to ask for it."""

    def __init__(self) -> None:
        super().__init__(AGENT)
        for variants in EARLIER_METHODS.values():
            self.names |= {variant: self.names[kind] for kind, variant in variants.items()}
        self.functions: dict[tuple[str, int], str] = {}

    def encode_object(self, value: Any, name: str) -> Any:
        if type(value) is Step:
            return {"step": self.encode(list(value), name)}
        if hasattr(value, "tocoo"):
            matrix = value.tocoo()
            return {"sparse": self.encode([matrix.data, matrix.row, matrix.col, list(matrix.shape)], name)}
        if type(value) in self.names and not callable(getattr(value, "action", None)):
            return super().encode_object(value, name)
        if name == "memories":
            raise ValueError(
                f"The memory of a Custom rule is a {type(value).__name__}, which cannot be saved. "
                "Use numbers, strings, arrays, and tuples, lists or dicts of them."
            )
        namesakes = sum(key[0] == name for key in self.functions)
        label = f"{name}_{namesakes + 1}" if namesakes else name
        return {"function": self.functions.setdefault((name, id(value)), label)}


class AgentDecoder(Decoder):
    functions: dict[str, Any]

    def decode(self, node: Any) -> Any:
        match node:
            case {"step": items}:
                return Step(*self.decode(items))
            case {"sparse": parts}:
                from scipy import sparse

                data, row, column, shape = self.decode(parts)
                return sparse.csr_array((data, (row, column)), shape=shape)
            case {"function": name}:
                return self.functions[name]
        return super().decode(node)
