"""The names that people give to the columns of a log."""

import re
import unicodedata
from dataclasses import dataclass


def _ranks(*ranks: str) -> tuple[frozenset[str], ...]:
    return tuple(frozenset(rank.split()) for rank in ranks)


_SUBJECTS = (
    "stayid icustayid",
    "admissionid hadmid encounterid",
    "patientid patient subjectid subject participantid",
    "userid customerid",
)
_DATES = "date visitdate eventdate charttime eventtime visittime"
_LOG_PROPENSITIES = "actionlogp actionlogprob samplelogprob"
# Names are compared without case or punctuation. An earlier rank wins over a later one, and two
# columns of one rank are ambiguous.
SINGLE = {
    "rewards": _ranks("reward rewards", "rew rews rwd rewardt stepreward", "r rt", "nextreward"),
    "terminated": _ranks(
        "terminated terminal terminals termination terminations isterminal isterminated",
        "terminateds terminate terminates term",
        "nextterminated",
    ),
    "truncated": _ranks(
        "truncated truncation truncations istruncated timelimittruncated",
        "timeout timeouts istimeout timedout truncate truncateds trunc",
        "nexttruncated",
    ),
    "done": _ranks(
        "done dones isdone episodedone",
        "islast episodeend episodeends endofepisode episodeterminals",
        "nextdone",
    ),
    "is_first": _ranks("isfirst episodestart episodestarts"),
    "episode_id": _ranks(
        "episodeid episodeids episodeindex episodeidx trajectoryid trajid epid epsid mdpid",
        "episode episodes episodenumber episodenum episodeno ep trajectory traj trajectoryindex "
        "trajectoryidx trajidx trajids collectortrajids",
        "rolloutid rollout sessionid session trialid trial gameid",
        *_SUBJECTS,
    ),
    "stream": _ranks("envid envidx envindex", "env"),
    "step": _ranks(
        "episodestep stepinepisode",
        "step stepid stepindex stepidx stepnumber stepnum stepno sequencenumber",
        "timestep",
        "t",
        "steps timesteps frameindex",
        "time",
        "timestamp datetime",
        _DATES,
    ),
    "propensities": _ranks(
        "propensities actionprob",
        _LOG_PROPENSITIES,
        "actionprobability propensity",
        "propensityscore pscore",
    ),
}
STEMS = {
    "observations": _ranks(
        "obs observation observations state states",
        "ob o s",
        "feature features",
        "context contexts",
    ),
    "actions": _ranks("action actions", "act acts", "a"),
}
# One of these may well have several episodes.
SUBJECTS = frozenset(" ".join(_SUBJECTS).split())
DATES = frozenset(_DATES.split())
CLOCKS = DATES | {"time", "timestamp", "datetime"}
LOG_PROPENSITIES = frozenset(_LOG_PROPENSITIES.split())
# Columns that tell of endings, but in a way that the reader will not guess at.
ENDING_WORDS = frozenset(
    {"done", "dones", "terminal", "terminated", "end", "ended", "finished", "last", "final"}
    | {"dead", "died", "mask", "masks", "discount", "notdone", "gameover", "steptype", "absorbing"}
)
# Words that make a column say something about an action or observation, not be a part of it.
ABOUT_WORDS = frozenset({"name", "label", "note", "notes", "id", "timestamp", "date", "source"})
ABOUT_ACTIONS = (
    ABOUT_WORDS
    | {"p", "prob", "probs", "probability", "probabilities", "propensity", "logp", "logprob"}
    | {"logit", "logits", "mask", "value", "values", "mean", "std", "time", "count", "cost"}
    | {"dist", "log"}
)

_NEXT = frozenset({"next", "new", "prime", "tp"})
_ALL_STEMS = {stem: role for role, ranks in STEMS.items() for rank in ranks for stem in rank}
_ALL_SINGLE = {name: role for role, ranks in SINGLE.items() for rank in ranks for name in rank}


@dataclass(frozen=True)
class Part:
    """A name such as `next_obs/goal_3`, taken apart."""

    following: bool  # It is about the next step.
    stem: str  # "obs"
    path: tuple[str, ...]  # ("goal",): the keys of a dict observation.
    label: tuple[str, ...]  # Words after the stem that are not keys, as in `obs_speed`.
    index: tuple[int, ...]  # (3,)


def words(name: str) -> list[str]:
    """The words and numbers of a name, in lower case."""
    name = unicodedata.normalize("NFKC", name).replace("'", " prime ")
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return re.findall(r"[^\W\d_]+|\d{1,18}", name)


def key(name: str) -> str:
    """A name without case, spaces and punctuation, or a unit in brackets after it."""
    return "".join(words(re.sub(r"(?<=\w)\s*(\([^\d()]*\)|\[[^\d\[\]]*\])\s*$", "", name)))


def without_next(name: str) -> tuple[bool, list[str]]:
    """Whether a name is about the next step, and its other words."""
    text = " ".join(words(name))
    text = re.sub(r"^next(?=(obs|state|ob\b))", "next ", text)
    text = re.sub(r"^(s|obs|state|observation) (t 1|tp 1)\b", r"\1 next", text)
    text = re.sub(r"^(s|obs|state|observation|a|act|action) t\b", r"\1", text)
    found = re.sub(r"^(sp|ns)\b", "s next", text).split()
    rest = [word for word in found if word not in _NEXT]
    return len(rest) < len(found), rest


def split(name: str) -> Part | None:
    """The parts of a name that begins with a usual stem; None for any other."""
    head, *path = re.split(r"[/.]", name.strip())
    following, rest = without_next(head if path else name)
    if path and (len(rest) != 1 or not all(path) or path[0].isdigit()):
        path, (following, rest) = [], without_next(name)
    if not rest or rest[0] not in _ALL_STEMS:
        return None
    stem, *rest = rest
    if path:
        found = re.fullmatch(r"(.+?)((?:[_ ]\d{1,9}|\[\d{1,9}\])*)", path.pop())
        assert found is not None
        index = tuple(map(int, re.findall(r"\d+", found[2])))
        if found[1].isdecimal() and not index:
            return Part(following, stem, tuple(path), (), (int(found[1]),))
        return Part(following, stem, (*path, found[1]), (), index)
    if rest[:1] == ["dim"]:
        rest = rest[1:]
    if stem in ("state", "action") and rest in (["id"], ["index"], ["idx"], ["taken"]):
        rest = []
    if all(word.isdecimal() for word in rest):
        return Part(following, stem, (), (), tuple(map(int, rest)))
    # One letter and a word, as in `a_level`, is too common to mean anything.
    return Part(following, stem, (), tuple(rest), ()) if len(stem) > 1 else None


def role(name: str) -> str | None:
    """What a column of this name usually holds."""
    if found := _ALL_SINGLE.get(key(name)):
        return found
    part = split(name)
    return _ALL_STEMS[part.stem] if part else None


def natural(text: str) -> list[tuple[str, int, str]]:
    """A sort key that puts `obs_2` before `obs_10`."""
    pairs = re.findall(r"(\D*)(\d*)", text)
    return [(word, len(digits.lstrip("0")), digits.lstrip("0")) for word, digits in pairs]
