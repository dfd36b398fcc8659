"""The whole chain, campaigns, previews, and what they report."""

from geonorm_dask.service.campaigns.running import run_campaign
from geonorm_dask.service.campaigns.status import CampaignStatus, campaign_status
from geonorm_dask.service.normalizing import normalize
from geonorm_dask.service.previews import Preview, preview

__all__ = ["CampaignStatus", "Preview", "campaign_status", "normalize", "preview", "run_campaign"]
