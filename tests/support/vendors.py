"""The satpy readers that the extra promises."""

READERS = [
    *("abi_l1b", "agri_fy4a_l1", "agri_fy4b_l1", "ahi_hrit", "ahi_hsd", "ami_l1b", "avhrr_l1b_eps", "electrol_hrit"),
    *("fci_l1c_nc", "gms5-vissr_l1b", "goes-imager_hrit", "insat3d_img_l1b_h5", "mersi2_l1b", "modis_l1b"),
    *("msu_gsa_l1b", "sar-c_safe", "seviri_l1b_hrit", "seviri_l1b_native", "viirs_sdr"),
]
