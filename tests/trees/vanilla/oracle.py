"""QuantLib as the outside truth for calls and puts."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2020)


class QuantLibOption:
    def __init__(self, spot, strike, days, rate, vol, dividend_yield, *, is_call, is_american):
        ql.Settings.instance().evaluationDate = TODAY
        self.quotes = {
            name: ql.SimpleQuote(float(value))
            for name, value in {"spot": spot, "rate": rate, "vol": vol, "q": dividend_yield}.items()
        }
        handles = {name: ql.QuoteHandle(quote) for name, quote in self.quotes.items()}
        count = ql.Actual365Fixed()
        self.process = ql.BlackScholesMertonProcess(
            handles["spot"],
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, handles["q"], count)),
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, handles["rate"], count)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(TODAY, ql.NullCalendar(), handles["vol"], count)
            ),
        )
        self.days, self.is_american = int(days), is_american
        expiry = TODAY + self.days
        self.option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike)),
            ql.AmericanExercise(TODAY, expiry) if is_american else ql.EuropeanExercise(expiry),
        )

    def on_tree(self, name, steps):
        self.option.setPricingEngine(ql.BinomialVanillaEngine(self.process, name, steps))
        return self.option.NPV()

    def price(self, scheme=None):
        """Converged: by formula, or by the method of Andersen, Lake and Offengenden (2016)."""
        if self.is_american:
            scheme = scheme or ql.QdFpLegendreScheme(35, 8, 17, 70)
            self.option.setPricingEngine(ql.QdFpAmericanEngine(self.process, scheme))
        else:
            self.option.setPricingEngine(ql.AnalyticEuropeanEngine(self.process))
        return self.option.NPV()

    def greeks(self):
        """Price, delta, gamma, vega and rho, by small central differences."""
        price = self.price()

        def bumped(name, size):
            quote, values = self.quotes[name], []
            middle = quote.value()
            for shift in (size, -size):
                quote.setValue(middle + shift)
                values.append(self.option.NPV())
            quote.setValue(middle)
            return (values[0] - values[1]) / (2 * size), (sum(values) - 2 * price) / size**2

        return price, *bumped("spot", 0.05), bumped("vol", 1e-4)[0], bumped("rate", 1e-4)[0]

    def with_dividends(self, days, cash):
        """Price, delta and gamma in the escrowed model, extrapolated from two grids."""
        found = []
        for refinement in (2, 4):
            dividends = ql.DividendVector([TODAY + day for day in days], [cash] * len(days))
            engine = ql.FdBlackScholesVanillaEngine(
                *(self.process, dividends, refinement * self.days, 500, 2),
                *(ql.FdmSchemeDesc.Douglas(), False, -1.0, ql.FdBlackScholesVanillaEngine.Escrowed),
            )
            self.option.setPricingEngine(engine)
            found.append((self.option.NPV(), self.option.delta(), self.option.gamma()))
        return [2 * fine - coarse for coarse, fine in zip(*found, strict=True)]
