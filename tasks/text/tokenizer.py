"""A tokenizer of transformers, and how texts, prompts and conversations become its tokens."""

import datetime
import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import transformers

from ...common.errors import InputError, describe
from ...common.text import printable

Message = dict[str, Any]

END_OF_TEXT = "<|endoftext|>"
MARK = "\ue000"  # stands in for an answer, to see where a template puts it. No text has this character
MIXED_TEXT = (
    "The  Cat's café, cafe\u0301 and ﬁsh:\n\t12345.6 猫!"  # shows how a tokenizer cleans and cuts text
)
# For a model that has no template of its own.
PLAIN_TEMPLATE = (
    "{{ bos_token if bos_token and bos_token != eos_token }}"
    "{% for message in messages %}{{ message.role | capitalize }}: {{ message.content }}"
    "{{ eos_token if message.role == 'assistant' }}{{ '\\n' }}{% endfor %}"
    "{{ 'Assistant:' if add_generation_prompt }}"
)
# Some templates write today's date, and every machine must get the same tokens on every day.
TEMPLATE_DATE = datetime.datetime(2025, 1, 1)


class Sample(NamedTuple):
    """Tokens, and for each whether the loss counts it."""

    tokens: list[int]
    learned: list[bool]


class Tokenizer:
    """Encodes what is trained on and what is asked later, in one place so that the two agree."""

    def __init__(self, library: Any, embeddings: int) -> None:
        self.library, self.embeddings = library, embeddings
        end = library.eos_token_id
        self.end: list[int] = [] if end is None else [end]
        self.start: list[int] = []  # what the tokenizer puts before a text
        with suppress(Exception):  # a vocabulary of special words may have no way to write "a"
            framed = library("a")["input_ids"]
            self.start = framed[: framed.index(self.encode("a")[0])]

    def encode(self, text: str) -> list[int]:
        tokens: list[int] = self.library(text, add_special_tokens=False, verbose=False)["input_ids"]
        if tokens and max(tokens) >= self.embeddings:
            token = printable(self.library.decode([max(tokens)]), 40)
            raise InputError(f'the tokenizer has the token "{token}", and the model has no embedding for it.')
        return tokens

    def fingerprint(self) -> str:
        """Differs between tokenizers that could give different samples."""
        backend = getattr(self.library, "backend_tokenizer", None)
        rules = backend.to_str() if backend else sorted(self.library.get_vocab().items())
        special = [self.start, self.end, self.library.special_tokens_map, self.library.chat_template]
        parts = [transformers.__version__, type(self.library).__name__, rules, special, self.embeddings]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()

    def digest(self) -> str:
        """As `fingerprint`, but the same for every version of the libraries, so that sites can compare it."""
        backend = getattr(self.library, "backend_tokenizer", None)
        merges = json.loads(backend.to_str())["model"].get("merges", []) if backend else []
        merges = [merge if isinstance(merge, str) else " ".join(merge) for merge in merges]
        sample = None
        with suppress(Exception):  # a vocabulary of special words may have no way to write it
            sample = self.encode(MIXED_TEXT)
        vocabulary = sorted(self.library.get_vocab().items())
        parts = [vocabulary, merges, sample, self.start, self.end, self.library.chat_template]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()

    def text(self, text: str) -> Sample:
        tokens = self.start + self.encode(text) + self.end
        return Sample(tokens, [True] * len(tokens))

    def prompt(self, prompt: str) -> list[int]:
        return self.start + self.encode(prompt)

    def completion(self, prompt: str, completion: str) -> Sample:
        """The two joined as they are, and the end token."""
        tokens, learned = self._encode_parts([(prompt, False), (completion, True)])
        return Sample(
            self.start + tokens + self.end, [False] * len(self.start) + learned + [True] * len(self.end)
        )

    def chat_prompt(self, messages: list[Message]) -> list[int]:
        return self.encode(self._render(messages, None, ask=True))

    def chat(self, messages: list[Message], answers: list[int], tools: Any = None) -> list[Sample]:
        """A conversation, in which the messages at the indices `answers` are learned, with their end tokens.

        An answer is what the template adds to the text that asks for it, so it needs no generation markers.
        A template that rewrites earlier turns gives several samples, each as the model will see it in use.
        """
        conversations: list[list[tuple[str, bool]]] = []
        so_far = ""
        for index in answers:
            question, answer = self._turn(messages[: index + 1], tools)
            if not conversations or not question.startswith(so_far):
                conversations.append([])
                so_far = ""
            conversations[-1] += [(question[len(so_far) :], False), (answer, True)]
            so_far = question + answer
        return [self._encode_parts(parts) for parts in conversations]

    def end_of_answer(self) -> list[int]:
        """The special token that the template puts after an answer."""
        exchange = [{"role": "user", "content": "a"}, {"role": "assistant", "content": MARK}]
        ending = self.encode(self._turn(exchange, None)[1].rpartition(MARK)[2])
        return [token for token in ending if token in self._added_tokens][:1]

    @cached_property
    def _added_tokens(self) -> set[int]:
        return {number for number, token in self.library.added_tokens_decoder.items() if str(token).strip()}

    def _turn(self, messages: list[Message], tools: Any) -> tuple[str, str]:
        """The text before the last message's answer, and that answer up to its end token."""
        asked, whole = self._render(messages[:-1], tools, ask=True), self._render(messages, tools, ask=False)
        if not whole.startswith(asked):  # such as a template that opens a thought only when it asks
            marked = self._render([*messages[:-1], {"role": "assistant", "content": MARK}], tools, ask=False)
            asked, found, _ = marked.partition(MARK)
            if not found or not whole.startswith(asked):
                raise InputError("the model's chat template does not write the answer after its question")
        answer = whole[len(asked) :].rstrip()
        if not any(token in self._added_tokens for token in self.encode(answer)[-1:]):
            answer += self.library.eos_token or ""
        return asked, answer

    def _render(self, messages: list[Message], tools: Any, *, ask: bool) -> str:
        try:
            text: str = self.library.apply_chat_template(
                messages,
                tools=tools,
                add_generation_prompt=ask,
                tokenize=False,
                strftime_now=TEMPLATE_DATE.strftime,
            )
        except Exception as error:  # a template may raise anything
            raise InputError(f"the model's chat template refuses it: {describe(error)}") from None
        return text

    def _encode_parts(self, parts: Iterable[tuple[str, bool]]) -> Sample:
        """As one text, except that no token spans two parts: a prompt must end as it will in use."""
        sample, text = Sample([], []), ""
        before: list[int] = []
        for part, learned in parts:
            text += part
            joined = self.encode(text)
            added = joined[len(before) :] if joined[: len(before)] == before else self.encode(part)
            sample.tokens.extend(added)
            sample.learned.extend([learned] * len(added))
            before = joined
        return sample


def byte_tokenizer(*, with_end: bool) -> Any:
    """Token n is the byte n of UTF-8. Text has no zero byte, so that can serve as the end token."""
    from tokenizers import Tokenizer as Backend
    from tokenizers import decoders, models, pre_tokenizers
    from transformers.convert_slow_tokenizer import bytes_to_unicode

    names = bytes_to_unicode() | ({0: END_OF_TEXT} if with_end else {})
    backend = Backend(models.BPE({name: byte for byte, name in names.items()}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    backend.decoder = decoders.ByteLevel()
    special = {"eos_token": END_OF_TEXT} if with_end else {}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, **special)


def read_tokenizer(path: Path, *, with_end: bool) -> Any:
    """Only from data files: never from the network, and never with code that comes with them."""
    file = path if path.is_file() else path / "tokenizer.json"
    try:
        if file.is_file():
            library = transformers.PreTrainedTokenizerFast(tokenizer_file=str(file))
            ends = [name for name in (END_OF_TEXT, "</s>", "<eos>") if name in library.get_added_vocab()]
            library.eos_token = ends[0] if ends and with_end else None
            return library
        if (path / "vocab.json").is_file() and (path / "merges.txt").is_file():
            return transformers.GPT2TokenizerFast.from_pretrained(path.resolve(), local_files_only=True)
    except Exception as error:
        raise InputError(f"the tokenizer in {path} cannot be read: {describe(error)}") from None
    raise InputError(f"{path} has neither tokenizer.json, nor vocab.json with merges.txt.")
