"""Each rule against the comparison of the chains on its two sides."""

import pfqn
from pfqn.equivalence import links
from pfqn.equivalence.search import ALL_RULES, reached_from
from pfqn.structure.view import View


def first_steps(network):
    """What each rule makes of a network in one step."""
    view = View(network)
    for rule in ALL_RULES:
        for found in reached_from(view, [rule]):
            if found.path:
                yield links.Link(
                    found, next(reached_from(View(found.view.network), ())), _same(found)
                )
                break


def _same(found):
    return {name: name for name in found.view.names}


def held_against_compare(network, chosen=lambda rule: True, max_memory="40MB"):
    """Yields the name of each rule whose claims the chains could confirm."""
    for link in first_steps(network):
        (use,) = link.uses
        if not chosen(use.rule):
            continue
        other = use.step.network
        assert pfqn.Network.from_dict(other.to_dict()) == other
        found = pfqn.compare(network, other, "chains", max_memory=max_memory, threads=1)
        claims = {
            "equivalent": links.is_equivalence(use),
            "same_throughputs": links.keeps_throughputs(use),
            "same_distribution": links.keeps_distribution(use),
        }
        answers = [getattr(found, relation) for relation, claimed in claims.items() if claimed]
        assert False not in answers, (use.rule.name, network.to_dict(), found)
        if found.equivalent and claims["equivalent"] and found.stations == link.stations:
            _require_a_true_map(network, other, link)
        if None not in answers:
            yield use.rule.name


def _require_a_true_map(network, other, link):
    """Forth and back along the rule, states that recur go to states that recur."""
    forth = link.state_map()
    back = links.Link(link.second, link.first, link.names).state_map()
    if len(network.classes) > 1:
        return
    try:
        ours, theirs = (pfqn.generator(own).states for own in (network, other))
    except pfqn.NotApplicableError:
        return
    for states, others, mapped in ((ours, theirs, forth), (theirs, ours, back)):
        known = set(map(tuple, others.jobs.tolist()))
        assert all(mapped(state, ()) in known for state in states[:50]), network.to_dict()
