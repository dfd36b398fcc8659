"""The whole chain, campaigns, previews, and what they report."""

from typing import TYPE_CHECKING

from geonorm_dask.core.extras import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from geonorm_dask.service.campaigns.running import run_campaign
    from geonorm_dask.service.campaigns.state.forgetting import forget_frames
    from geonorm_dask.service.campaigns.status import CampaignStatus, campaign_status
    from geonorm_dask.service.normalizing import normalize
    from geonorm_dask.service.previews import Preview, preview
    from geonorm_dask.service.warming import warm_up

__all__ = [
    "CampaignStatus",
    "Preview",
    "campaign_status",
    "forget_frames",
    "normalize",
    "preview",
    "run_campaign",
    "warm_up",
]

__getattr__, __dir__ = _lazy_exports(
    __name__,
    run_campaign="campaigns.running",
    CampaignStatus="campaigns.status",
    campaign_status="campaigns.status",
    forget_frames="campaigns.state.forgetting",
    normalize="normalizing",
    Preview="previews",
    preview="previews",
    warm_up="warming",
)
