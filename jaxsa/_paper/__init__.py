"""`jaxsa paper`: the experiments of Xu, Wang and Deng, through the public `sweep`."""
