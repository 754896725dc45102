def blame(links, total):
    """The failed link explains the whole burst, and has lost as much as any link that does."""

    def score(link):
        burst_share = link.withdrawn / total
        withdrawn_share = link.withdrawn / (link.withdrawn + link.left)
        return burst_share**3 * withdrawn_share

    return max(links, key=score)
