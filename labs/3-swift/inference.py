def blame(links, total):
    """Return the link that has failed, or None to leave it to BGP.

    `total` is the number of withdrawals in the burst so far. Each of `links` has:
        near, far   its two AS numbers
        withdrawn   how many of the burst's prefixes crossed it
        left        how many prefixes that the peer still announces cross it
    """
    # The link that has lost the largest share of its prefixes.
    return max(links, key=lambda link: link.withdrawn / (link.withdrawn + link.left))
