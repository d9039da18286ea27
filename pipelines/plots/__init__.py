"""Pictures of trees and fits. Each function returns a matplotlib figure."""
